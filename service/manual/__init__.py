"""The manual as a site: the pages of docs, a generated reference, and a search that needs no server."""
