"""The back end for a diagonal plus a few dense rows, in time and memory linear in n."""
