"""Ward's method, exchange clustering and KL means. They know arrays, not language."""
