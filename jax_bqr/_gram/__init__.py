"""The shortcut: Gram passes and the sketch."""
