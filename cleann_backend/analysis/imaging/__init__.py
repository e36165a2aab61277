"""Operations on images, as float32 [n, channels, height, width]."""
