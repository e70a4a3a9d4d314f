"use strict";
(() => {
  const { scene, always, glass, views } = JSON.parse(document.getElementById("solid-data").text);
  const [plot, choice, seeThrough] = ["solid", "view", "see-through"].map((id) =>
    document.getElementById(id),
  );
  const layout = {
    margin: { l: 0, r: 0, t: 0, b: 0 },
    showlegend: false,
    uirevision: "keep the camera",
    scene: { ...scene, aspectmode: "manual", camera: { eye: { x: 1.3, y: -1.9, z: 1.4 } } },
  };
  const config = {
    displaylogo: false,
    responsive: true,
    scrollZoom: false,
    modeBarButtons: [["tableRotation", "orbitRotation", "zoom3d", "pan3d", "resetCameraLastSave3d"]],
  };

  function show() {
    const view = views[choice.value];
    const opacity = seeThrough.checked ? 0.45 : 1;
    const fields = view.traces.map((trace) => ({ ...trace, opacity }));
    Plotly.react(plot, [...fields, ...always, ...(view.whole ? [] : glass)], layout, config);
  }

  choice.addEventListener("change", show);
  seeThrough.addEventListener("change", show);
  document.getElementById("turnable").hidden = false;
  show();
})();
