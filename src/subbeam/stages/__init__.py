"""The beamformer, the tracker and the tester, and their chain. They know nothing of sockets."""
