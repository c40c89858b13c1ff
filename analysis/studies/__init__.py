"""The papers' studies, with their published figures beside ours."""
