"""The PyTorch side: the networks, their training, the checkpoint importer and the ONNX export."""
