"""From the points of a sweep to smooth curves: tables, phase boundaries and isotope fractionation."""
