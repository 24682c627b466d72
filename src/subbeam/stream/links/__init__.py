"""Sockets, queues and the account of every pulse."""
