"""The two servers, their clients and their store."""
