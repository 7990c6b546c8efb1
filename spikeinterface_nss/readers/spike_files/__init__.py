"""Files of waveforms that a rig has cut out: Axona's, Neuralynx's, Plexon's and Blackrock's.

They are parsed here, because a labelled copy needs each spike's place in its file, which Neo does not give. Neo also
refuses an Axona file with an old ``.set`` or none, and a Neuralynx file with an old header.
"""
