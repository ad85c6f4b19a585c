"""Chooses the writer of a job's input."""

from pimdhma.deck.files_faults import input_format
from pimdhma.formats.dft.aims_input import aims_writer
from pimdhma.formats.dft.espresso_input import espresso_writer
from pimdhma.formats.dft.extxyz import extxyz_writer
from pimdhma.formats.dft.template import Template, Writer
from pimdhma.formats.dft.vasp_input import vasp_writer

_WRITERS = {"extxyz": extxyz_writer, "vasp": vasp_writer, "aims": aims_writer, "espresso-in": espresso_writer}


def input_writer(template: Template) -> Writer:
    """Raises InputError for a template whose jobs would be wasted."""
    return _WRITERS[input_format(template.input_file) or ""](template)
