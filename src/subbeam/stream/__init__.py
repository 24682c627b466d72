"""Wire messages, the stage runner and the supervisor: everything with sockets and processes."""
