"""The typed results that stages hand on, their stored form, and its migrations."""
