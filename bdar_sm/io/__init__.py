"""Reading series from files. `reading` lists the steps, and the module of each."""
