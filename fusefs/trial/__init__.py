"""Running a command on a private copy of a host folder, and keeping or dropping what it did."""
