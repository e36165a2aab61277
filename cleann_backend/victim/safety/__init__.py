"""What an untrusted graph may hold, and the proofs that it is safe to run and to batch."""
