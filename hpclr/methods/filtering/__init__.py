"""A filter and a smoother for measurements at discrete times, in one basis for the whole record."""
