"""From text files, as people save them, to tables."""
