"""What the patient did and when: events, times, confounds and contrasts."""
