"""Where bodies are kept. A store never decides what to evict."""
