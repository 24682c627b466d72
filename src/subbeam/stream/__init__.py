"""The pipeline as processes: `wire` has its messages, `links` its sockets, `supervision` its restarts."""
