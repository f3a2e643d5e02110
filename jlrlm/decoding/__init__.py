"""From a model to text: sampling, prediction and rescoring."""
