# An image for Dataflow workers. Build it from the repository's root.
# Its versions of Python and Beam must be those of the machine that submits the jobs.
FROM apache/beam_python3.11_sdk:2.78.0

COPY pyproject.toml constraints.txt README.md /src/
COPY submod_core /src/submod_core
COPY pipelines /src/pipelines
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[gcp,stores,text]" && rm -r /src

# Compiled kernels fit one kind of processor, so build on the workers' machine type. On any other,
# the processes of a worker share the kernels that the first of them compiles.
RUN submod warm
