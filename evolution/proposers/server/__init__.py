"""How the OpenAI proposer talks to its server, and handles the server's failures."""
