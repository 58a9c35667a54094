"""Results, and the inference, predictions and reports made from them."""
