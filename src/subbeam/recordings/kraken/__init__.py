"""The frames of a KrakenSDR's Heimdall firmware, which its data port and its .iqf files share."""
