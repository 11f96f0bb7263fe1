"""Finds what an archive has spoilt. Each check is a named mask, and no later stage sees a sample that it took out."""
