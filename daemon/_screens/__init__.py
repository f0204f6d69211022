"""What is wrong under a good STAT. It is found as a set is decoded, once for all the analytics."""
