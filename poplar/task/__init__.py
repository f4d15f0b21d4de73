"""What all parties agree on: task files, DAP's messages, HPKE, and the rules for links."""
