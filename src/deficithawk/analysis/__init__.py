"""An analysis file as an object."""
