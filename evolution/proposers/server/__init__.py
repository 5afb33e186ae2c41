"""How the OpenAI proposer talks to its server, and bears with its faults."""
