"""What `transcribe` adds to decoding: recordings, the networks that hear them, and subtitles."""
