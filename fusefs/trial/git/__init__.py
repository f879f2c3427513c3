"""Running git on a trial's repository, which is untrusted."""
