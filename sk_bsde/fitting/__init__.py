"""One fit: its settings, rounds, polish, resuming and limits, and what it leaves. Private."""
