"""What every command must know of a system: its scaling, its response and its stability."""
