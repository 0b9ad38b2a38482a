"""What a cohort's fit says about itself: its warnings and its outlying rows."""
