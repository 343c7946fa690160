"""What kind of fault a sensor has, from its readings since the onset."""
