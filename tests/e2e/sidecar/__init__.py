"""KAR's protocol and SDKs against `keel run`."""
