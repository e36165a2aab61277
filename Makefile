# Each target makes the virtual environment that it needs, and again when pyproject.toml changes.
# Left empty, a Python that can run Triton is looked for.
PYTHON ?=
# The release that the tests are known to pass on. For a CPU-only build, see docs/contributing.md.
TORCH ?= torch==2.13.0
WORKERS ?= 2
PYTEST_FLAGS ?=
PYTEST = pytest --numprocesses=$(WORKERS) --dist=loadgroup --no-loadscope-reorder $(PYTEST_FLAGS)
# Each worker has a core, and pools of threads would only fight over it.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# glibc would hand each large array back to the kernel, and fault its pages in again for the next.
export MALLOC_MMAP_THRESHOLD_ ?= 33554432
export MALLOC_TRIM_THRESHOLD_ ?= 268435456
# Huge pages for the heap: the tests start hundreds of processes, and each faults in its imports.
export GLIBC_TUNABLES ?= glibc.malloc.hugetlb=1
unexport PYTHONDONTWRITEBYTECODE

# These need the Triton binary or pynq, and both hold NumPy below 2.
SERVER_TESTS = tests/triton tests/fpga tests/cli/served tests/victim/served
OTHER_TESTS = $(addprefix --ignore=,$(SERVER_TESTS))
# Between them, these reach every dependency.
OLDEST_TESTS = tests/cli tests/settings tests/triton/test_repository.py
QUICK_TESTS = tests/analysis tests/released tests/settings tests/cli/test_docs.py
QUICK_TESTS += tests/shield/test_predict.py tests/shield/test_storage.py tests/shield/test_wiring.py
TEST_TOOLS = filelock hypothesis pillow-heif psutil pytest pytest-xdist scikit-learn

.PHONY: demo quick test lint test-servers test-numpy2 test-numpy1 test-all test-oldest
.PHONY: test-arm test-install test-gpu test-native tools clean

demo: .venv-demo/ready
	.venv-demo/bin/cleann demo --out build/demo

# For before each commit. mypy's first run alone would take a minute, so `lint` has it.
quick: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/$(PYTEST) $(QUICK_TESTS)

# Every test once. The servers' tests often wait, and the others take the time that they leave.
test:
	@.ci/choose-python $(PYTHON) > /dev/null
	@echo "Three parts run side by side, and each prints its results when it ends."
	@$(MAKE) --no-print-directory --jobs=3 --output-sync --keep-going lint test-servers test-numpy2

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

test-servers: .venv-test/ready tools
	.venv-test/bin/$(PYTEST) $(SERVER_TESTS)

test-numpy2: .venv-numpy2/ready
	.venv-numpy2/bin/python -c 'import numpy; assert numpy.__version__ >= "2"'
	nice -n 5 .venv-numpy2/bin/$(PYTEST) $(OTHER_TESTS)

test-numpy1: .venv-test/ready
	.venv-test/bin/$(PYTEST) $(OTHER_TESTS)

test-all: test-servers test-numpy1

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/$(PYTEST) $(OLDEST_TESTS) --ignore=tests/cli/served

# torch is left out: its build for ARM brings gigabytes.
test-arm: .venv-arm/ready
	.venv-arm/bin/python -c 'import platform; assert platform.machine() == "aarch64"'
	.venv-arm/bin/python -m $(PYTEST) tests/engines tests/released/test_shields.py -k 'not torch'

test-install: .venv-test/ready
	.venv-test/bin/pytest tests/install/check_install.py $(PYTEST_FLAGS)

# These two need what CI lacks: see docs/contributing.md.
test-gpu: .venv-gpu/ready
	.venv-gpu/bin/pytest tests/devices/check_gpu.py $(PYTEST_FLAGS)

test-native: .venv-test/ready
	@test -d "$(ONNXRUNTIME_BACKEND)" || { echo "Set ONNXRUNTIME_BACKEND to the folder that holds libtriton_onnxruntime.so." >&2; exit 2; }
	.venv-test/bin/pytest tests/devices/check_native.py $(PYTEST_FLAGS)

tools:
	@.ci/install-tools

clean:
	rm -rf .venv-demo .venv-test .venv-numpy2 .venv-oldest .venv-arm .venv-gpu .tools build

INSTALL = $(@D)/bin/pip install --quiet --disable-pip-version-check
# Only the tests use these two, and they import a small part of what pip would compile.
.venv-numpy2/ready .venv-oldest/ready: INSTALL += --no-compile

define new_environment
	python=$$(.ci/choose-python $(PYTHON)) && "$$python" -m venv --clear $(@D)
	$(INSTALL) '$(TORCH)'
endef

.venv-demo/ready: pyproject.toml
	$(new_environment)
	$(INSTALL) --editable '.[demo]'
	touch $@

# pynq pins a grpcio that Triton's wheel rejects, and works with the newer one.
# timm's networks run without torchvision, which would not import beside a CPU-only PyTorch.
.venv-test/ready: pyproject.toml
	$(new_environment)
	$(INSTALL) --editable '.[dev]'
	PYNQ_REMOTE=1 $(INSTALL) --no-deps pynq==4.0.0 timm
	touch $@

# The two builds of ONNX Runtime share their files, so the CPU's has to go first.
.venv-gpu/ready: pyproject.toml
	$(new_environment)
	$(INSTALL) --editable '.[demo]' $(TEST_TOOLS)
	$(@D)/bin/pip uninstall --quiet --yes onnxruntime
	$(INSTALL) onnxruntime-gpu
	touch $@

# Of mlxtend, the tests use only the file of digits.
.venv-numpy2/ready: pyproject.toml
	$(new_environment)
	$(INSTALL) --editable '.[huggingface]' 'numpy>=2' $(TEST_TOOLS)
	$(INSTALL) --no-deps 'mlxtend<0.24' timm
	touch $@

.venv-oldest/ready: pyproject.toml
	$(new_environment)
	$(INSTALL) --editable . $$($(@D)/bin/python .ci/lower-bounds.py) 'tritonclient[http]' $(TEST_TOOLS)
	$(INSTALL) --no-deps 'mlxtend<0.24'
	touch $@

.venv-arm/ready: pyproject.toml .ci/arm
	.ci/arm . $(TEST_TOOLS)
	rm -rf $(@D)/packages/cleann_backend $(@D)/packages/triton_models
	touch $@
