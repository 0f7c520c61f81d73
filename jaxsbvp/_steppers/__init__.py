"""One step of a Stratonovich equation, one method per file."""
