"""What is asked of a trained model: scores, intervals, completions, samples and components."""
