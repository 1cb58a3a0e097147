"""What a report shows of the model: its checks, its methods text and the simulation studies."""
