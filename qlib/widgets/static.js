// Shows the picture that belongs to the controls of the enclosing figure.
// Frames are listed with the last control varying fastest.
((figure) => {
  const frames = JSON.parse(figure.dataset.frames);
  const image = figure.querySelector("img");
  const show = () => {
    let index = 0;
    for (const control of figure.querySelectorAll("[data-texts]")) {
      const texts = JSON.parse(control.dataset.texts);
      index = index * texts.length + Number(control.value);
      if (control.type === "range") {
        control.setAttribute("aria-valuetext", texts[control.value]);
        control.nextElementSibling.textContent = texts[control.value];
      }
    }
    const [address, note] = frames[index];
    image.hidden = !address;
    if (address) image.src = address;
    figure.querySelector(".qlib-note").textContent = note;
  };
  figure.addEventListener("input", show);
  window.addEventListener("pageshow", show); // a browser may restore the controls on reload
  show();
})(document.currentScript.parentElement);
