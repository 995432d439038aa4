"""Which experiment to run next, judged by what it teaches and by what that is worth to a process."""
