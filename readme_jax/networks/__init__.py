"""Running the encoders and decoders in onnxruntime."""
