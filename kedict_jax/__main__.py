"""`python -m kedict_jax` prints the table of pairs."""

from kedict_jax.embeddings.table import dictionary

if __name__ == "__main__":
    print(dictionary())
