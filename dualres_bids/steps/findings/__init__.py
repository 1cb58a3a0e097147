"""The findings, from a posterior to its marks, tables and report."""
