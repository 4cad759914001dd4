"""What a trained model is: its tables, its files, and a class for each family. No torch."""
