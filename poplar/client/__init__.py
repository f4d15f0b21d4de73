"""The parties that call the servers: the client, and the collector."""
