"""The default's flow, for a linear kernel. Pixels lie in the lanes and labels in planes, so its cost follows c."""
