import logging

import pytest
import torch
from torch import nn

import torchvi as vi
from tests.helpers import point
from tests.optim.methods import ALL, ONE_EVALUATION, PLAIN, SPLIT, batch, build, each, saddle, train

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))


def by_hand(name, batches):
    model = network()
    optimizer = build(name, model.parameters())
    for data in batches:
        optimizer.zero_grad()
        optimizer.step(lambda data=data: model(data).square().mean().backward())
    return model.state_dict()


def fit(module, batches, checkpoint=None, **options):
    import lightning

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(accelerator="cpu", **{"max_epochs": 1} | quiet | options)
    trainer.fit(module, torch.utils.data.DataLoader(batches, batch_size=None), ckpt_path=checkpoint)
    return trainer


def regression(name):
    lightning = pytest.importorskip("lightning")

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network()

        def training_step(self, data):
            return self.model(data).square().mean()

        def configure_optimizers(self):
            return build(name, self.parameters())

    return Regression()


BATCHES = [batch(step) for step in range(4)]


@each(PLAIN)
def test_lightning_automatic_optimization_with_a_resume(name, tmp_path):
    fit(regression(name), BATCHES).save_checkpoint(tmp_path / "saved.ckpt")
    fit(module := regression(name), BATCHES, tmp_path / "saved.ckpt", max_epochs=2)
    torch.testing.assert_close(module.model.state_dict(), by_hand(name, BATCHES * 2))


@each(PLAIN)
def test_lightning_accumulation_is_right_or_refused(name):
    module = regression(name)
    if name in ONE_EVALUATION:
        fit(module, [half for data in BATCHES for half in data.chunk(2)], accumulate_grad_batches=2)
        torch.testing.assert_close(module.model.state_dict(), by_hand(name, BATCHES), atol=1e-3, rtol=0)
    else:
        with pytest.raises(RuntimeError, match="accumulate_grad_batches"):
            fit(module, BATCHES, accumulate_grad_batches=2)


def gan():
    torch.manual_seed(0)

    def losses(generator, critic, real):
        fake = critic(generator(real.flip(0).sin())).mean()
        return -fake, fake - critic(real).mean()

    return vi.Game(losses, {"generator": nn.Linear(3, 3), "critic": vi.Player(network(), vi.Box(-0.5, 0.5))})


def manual_gan(name, update):
    lightning = pytest.importorskip("lightning")

    class Gan(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.game, self.automatic_optimization = gan(), False

        def training_step(self, real):
            update(self.optimizers(), self.game.closure(real))

        def configure_optimizers(self):
            return build(name, self.game)

    fit(module := Gan(), BATCHES)
    train(build(name, expected := gan()), expected, range(4))
    return point(module.game), point(expected)


@each(ALL)
def test_lightning_manual_gan(name):
    assert torch.equal(*manual_gan(name, lambda optimizer, closure: optimizer.step(closure=closure)))


@each(SPLIT)
def test_lightning_manual_gan_in_the_split_form(name):
    assert torch.equal(*manual_gan(name, lambda opt, closure: (closure(), opt.extrapolation(), closure(), opt.step())))


@each(PLAIN)
def test_lightning_step_without_a_closure_is_right_or_refused(name):
    def update(optimizer, closure):
        closure()
        optimizer.step()

    if name in ONE_EVALUATION:
        assert torch.equal(*manual_gan(name, update))
    else:
        with pytest.raises(ValueError, match="closure is missing"):
            manual_gan(name, update)


@each(PLAIN)
@pytest.mark.parametrize("accumulation", [1, 2])
def test_accelerate(name, accumulation):
    accelerate = pytest.importorskip("accelerate")
    accelerator, model = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=accumulation), network()
    model, optimizer = accelerator.prepare(model, build(name, model.parameters()))

    def loop():
        for data in BATCHES:
            with accelerator.accumulate(model):
                optimizer.step(lambda data=data: accelerator.backward(model(data).square().mean()))
                optimizer.zero_grad()

    if accumulation == 1:
        loop()
        torch.testing.assert_close(model.state_dict(), by_hand(name, BATCHES))
    else:
        with pytest.raises(RuntimeError, match="gradient_accumulation_steps"):
            loop()


@each(ALL)
@pytest.mark.parametrize("make", [gan, saddle])
def test_compiled_models(name, make):
    torch.compiler.reset()
    eager, compiled = make(), make()
    for module in compiled._networks():
        module.compile(backend="aot_eager")
    for op in (eager, compiled):
        train(build(name, op), op, range(2))
    torch.testing.assert_close(point(compiled), point(eager))


def test_an_inner_optimizer_is_not_mistaken_for_lightnings():
    module, found = regression("OptimisticAdam"), []

    def attack(*_):
        change = torch.zeros(1, requires_grad=True)
        vi.optim.Extragradient([change], lr=0.5).step(lambda: change.sum().backward())
        found.append(change.item())

    module.model.register_forward_pre_hook(attack)
    fit(module, BATCHES, accumulate_grad_batches=2)
    assert found == [-0.5] * 4


@pytest.mark.slow
def test_the_hugging_face_trainer(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.model = network()

        def forward(self, data):
            return {"loss": self.model(data).square().mean()}

    def trained(name):
        model = Model()
        options = {"use_cpu": True, "max_grad_norm": 0, "lr_scheduler_type": "constant", "disable_tqdm": True}
        arguments = transformers.TrainingArguments(str(tmp_path), max_steps=3, report_to=[], **options)
        data = [{"data": row} for row in BATCHES[0]]
        transformers.Trainer(model, arguments, train_dataset=data, optimizers=(build(name, model), None)).train()
        return model.model.state_dict()

    for name in ("OptimisticAdam", "OptimisticMuon"):
        torch.testing.assert_close(trained(name), by_hand(name, BATCHES[:1] * 3))
    with pytest.raises(ValueError, match="OptimisticAdam"):
        trained("ExtraAdam")
