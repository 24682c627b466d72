"""Recordings, feeds and typed files in; reports out."""
