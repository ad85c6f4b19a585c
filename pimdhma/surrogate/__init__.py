"""A cheap model that is fitted to a few true force calls."""
