"""The one judge: it weighs the witnesses, and alone changes what is thought of a tag."""
