"""The parts of a model: copulas, margins and mechanisms. `parts` defines a part."""
