"""The inputs that a server keeps on disk: its quarantine, and its sample of all traffic."""
