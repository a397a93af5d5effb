"""All compiled code. Arrays go in and arrays come out; nothing here knows of settings, labels or checks."""
