"""All that is kept of a run: its recording, and the verdict, summary, report and exports that come from it."""
