"""What a server keeps on disk: its quarantine, its sample of all traffic, and its journal."""
